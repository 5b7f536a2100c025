"""Tables: reading users' files, and making the matrix X from them."""
