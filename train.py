"""Train a spiking network. `python train.py --help` lists the experiments."""

from snnlab.cli import train

if __name__ == "__main__":
    train()
