"""What a worker writes into its own output, for the host to take out again."""

TARGET_MARK = b"\0wetlands\0"  # is followed by the name of the call whose lines come next
RECORD_MARK = b"\0wetlands-record\0"  # is followed by a log record, as JSON
PID_MARK = "\0wetlands-pid\0"  # on Windows, starts the line with which a worker asks for its socket
STACKS_END_MARK = b"\0wetlands-stacks\0\n"  # ends the stacks that the host has asked for
