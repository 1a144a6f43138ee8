// Package account says who runs this process, and where.
package account

import (
	"fmt"
	"os"
	"os/user"
)

// Name returns the system account, or its number if it has no name.
func Name() string {
	current, err := user.Current()
	if err != nil {
		return fmt.Sprint("uid", os.Getuid())
	}
	return current.Username
}

// Host returns the machine's name, or "" if it has none.
func Host() string {
	host, _ := os.Hostname()
	return host
}

// Process describes this process to someone who has to find it.
func Process() string { return fmt.Sprintf("process %d of %s@%s", os.Getpid(), Name(), Host()) }
