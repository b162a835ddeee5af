"""Tables in and out, as historians and spreadsheets save them."""
