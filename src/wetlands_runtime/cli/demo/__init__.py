"""`wetlands-transfer demo`. Its workers import `tasks`, so this file must import nothing."""
