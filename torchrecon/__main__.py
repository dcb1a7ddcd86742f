from torchrecon.cli import main

main(prog_name="torchrecon")
