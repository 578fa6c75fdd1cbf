"""What a run needs from its host: checks, files, memory, threads and progress. No physics."""
