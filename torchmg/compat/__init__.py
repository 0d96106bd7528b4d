"""All that exists only to open what earlier releases have saved."""
