"""Looking after an installed gateway: adopting its files, and finding what is wrong."""
