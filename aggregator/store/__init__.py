"""The pool's database: its records, and every site's samples."""
