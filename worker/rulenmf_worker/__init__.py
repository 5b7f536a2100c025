"""The Celery worker: claim a job, solve it, save the result."""
