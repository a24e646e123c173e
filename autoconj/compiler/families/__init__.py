"""Stage 5: recognise the mixing law from the structure of phi, and check the guess."""
