package main

import (
	"time"

	"kacls/internal/yamlfile"
)

// duration is a flag that reads a length of time as the configuration does.
type duration time.Duration

func (d *duration) String() string { return time.Duration(*d).String() }
func (*duration) Type() string     { return "duration" }

func (d *duration) Set(text string) error {
	parsed, err := yamlfile.ParseDuration(text)
	*d = duration(parsed)
	return err
}
