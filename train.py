"""The same as `qeegnet train`: python train.py data=files data.path=... model=qeegnet"""

import sys

from qeegnet.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
