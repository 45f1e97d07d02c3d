"""One file or folder for each method: a Posterior in, draws and diagnostics out."""
