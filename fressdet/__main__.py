"""`python -m fressdet`, which `torchrun -m` needs."""

from fressdet.commands.main import main

main()
