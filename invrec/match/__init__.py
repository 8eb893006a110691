"""The classifiers and the searches behind them."""
