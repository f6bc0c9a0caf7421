"""Run a circuit or your own network on the event simulator. See `--help`."""

from snnlab.cli import simulate

if __name__ == "__main__":
    simulate()
