"""How text files are spelled. Both text readers rest on this, and it needs no pandas."""
