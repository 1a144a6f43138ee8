package audit

var ErrDeadline = errDeadline
