"""Statistics, figures and pages. They read run folders, and nothing else."""
