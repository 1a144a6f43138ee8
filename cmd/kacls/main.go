// Command kacls is a key service for Google Workspace client-side encryption.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"syscall"

	"kacls/internal/core/custody"
	"kacls/internal/daemon"
	"kacls/internal/state/store"
)

// doNotRestart is EX_CONFIG, and the unit's RestartPreventExitStatus.
const doNotRestart = 78

func main() {
	// Only libraries write there. The HTTP client does so with the bytes that
	// follow a reply's declared length, and those may be a key.
	log.SetOutput(io.Discard)
	if err := daemon.NoCoreDumps(); err != nil {
		fmt.Fprintln(os.Stderr, "kacls: core dumps, which would hold keys, cannot be turned off:", err)
		os.Exit(1)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the program at once.
	context.AfterFunc(ctx, stop)
	ctx = store.WithWaitNotice(ctx, func(text string) { fmt.Fprintln(os.Stderr, text) })
	if cmd, err := rootCommand().ExecuteContextC(ctx); err != nil {
		fmt.Fprintln(os.Stderr, "kacls:", err)
		if errors.Is(err, custody.ErrLoginStopped) && cmd.Name() == "serve" {
			os.Exit(doNotRestart)
		}
		os.Exit(1)
	}
}
