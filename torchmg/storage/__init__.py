"""Safe reading and writing, which every file format builds on."""
