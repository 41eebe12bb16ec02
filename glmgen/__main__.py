from glmgen.cli import main

main(prog_name="glmgen")
