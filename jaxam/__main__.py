from jaxam.cli import main

main()
