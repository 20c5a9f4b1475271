"""From a user's files to a cohort, in one pass.

`loading` reads and types the files, and builds any periods. Its table is what is stored.
`build` derives columns from that table, arranges its rows and checks them.
"""
