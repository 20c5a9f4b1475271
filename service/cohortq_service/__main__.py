from cohortq_service.cli import main

if __name__ == "__main__":  # a worker's process that is spawned imports this module again
    main()
