from eprflow.cli import main

main()
