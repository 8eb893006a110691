"""Objects on any background: poses are proposed, then fitted, then judged."""
