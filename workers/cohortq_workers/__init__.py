"""Running chunks: in a local pool or under Celery, and the reconciler. Nothing here is public."""
