"""Tables from files, as people and agencies save them."""
