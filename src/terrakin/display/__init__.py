"""The words and colours that the terminal, the plots and the output files share."""
