"""What `recognise` reads from the structure of phi, and how it checks what it has read."""
