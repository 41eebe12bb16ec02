"""How each method of estimation finds its maximum, and the options that it honours."""
