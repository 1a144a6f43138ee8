package main

import (
	"fmt"
	"io"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"kacls/internal/deployment"
)

func serveCommand(g *globals) *cobra.Command {
	var level, format string
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the key service",
		Long:  "Run the key service until SIGINT or SIGTERM, then finish the requests in flight.\nWithout a keyring it refuses to start.",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			logger, err := newLogger(cmd.ErrOrStderr(), level, format)
			if err != nil {
				return err
			}
			return g.with(cmd, logger, func(d *deployment.Deployment) error {
				listener, err := new(net.ListenConfig).Listen(cmd.Context(), "tcp", d.Config.Network.Listen)
				if err != nil {
					return fmt.Errorf("%w; set listen in %s to an address that is free", err, d.Config.Path)
				}
				defer listener.Close()
				return d.Serve(cmd.Context(), listener)
			})
		},
	}
	cmd.Flags().StringVar(&level, "log-level", "info", "debug, info, warn or error")
	cmd.Flags().StringVar(&format, "log-format", "text", "text or json")
	return cmd
}

func newLogger(out io.Writer, levelName, format string) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(levelName)) != nil {
		return nil, fmt.Errorf("--log-level %q: write debug, info, warn or error", levelName)
	}
	options := &slog.HandlerOptions{Level: level}
	switch format {
	case "text":
		return slog.New(slog.NewTextHandler(out, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(out, options)), nil
	}
	return nil, fmt.Errorf("--log-format %q: write text or json", format)
}
