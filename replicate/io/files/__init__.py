"""Files as agencies ship them and as people save them. docs/reference/files.md has the rules."""
