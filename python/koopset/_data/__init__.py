"""The doors by which a user's arrays, frames and tables enter."""
