from cohortq_service.cli import main

main()
