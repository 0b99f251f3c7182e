from perishgym.cli import main

main()
