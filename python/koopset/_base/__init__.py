"""What every part needs: checks of arguments, limits, stored records and progress."""
