"""The mathematics: arrays in, arrays out. Equation numbers are those of the paper."""
