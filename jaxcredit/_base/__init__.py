"""What every layer shares: errors, checks, calendars, names, files, the machine and the configuration."""
