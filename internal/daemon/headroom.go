package daemon

// The service keeps only a few megabytes alive, so by default the collector
// would run hundreds of times a second under load. It counts this array as alive
// and runs less often; never touched, the array takes no real memory itself.
var headroom []byte

// LeaveHeadroom trades some 20 MB for less time in the garbage collector.
func LeaveHeadroom() {
	if headroom == nil {
		headroom = make([]byte, 20<<20)
	}
}
