"""``python -m invrec``."""

from invrec.cli import main

if __name__ == "__main__":
    main()
