"""The engine for rows in a database: requests become SQL, and only totals come back."""
