"""The Case Study of Li, Cui, Negi, Franchetti and Ilić, run again."""
