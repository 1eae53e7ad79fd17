from wingtrace.cli.app import main

main()
