"""What brokers and their clients share: topic filters, accounts, and the gateway's link."""
