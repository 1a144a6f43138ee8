//go:build unix

package account

import (
	"fmt"
	"io/fs"
	"os/user"
	"syscall"
)

// OwnerOf returns the account that owns a file, or "" if that is not known.
func OwnerOf(info fs.FileInfo) string {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return ""
	}
	owner, err := user.LookupId(fmt.Sprint(stat.Uid))
	if err != nil {
		return fmt.Sprint("uid", stat.Uid)
	}
	return owner.Username
}
