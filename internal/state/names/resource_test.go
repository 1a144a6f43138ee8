package names_test

import (
	"strings"
	"testing"

	"kacls/internal/base/mistake"
	"kacls/internal/state/names"
)

func TestParseResource(t *testing.T) {
	const id = "1Qx-7_bT0cVw9aLmN3pRsUyZ2eFgHiJkL"
	for _, form := range []string{
		"ID", " ID\u00a0", "\u200bID\r\n", `"ID"`, "//googleapis.com/drive/files/ID",
		"https://docs.google.com/document/d/ID/edit?tab=t.0#heading=h.1", "<https://docs.google.com/presentation/d/ID>",
		"https://docs.google.com/spreadsheets/u/1/d/ID/edit#gid=0", "https://docs.google.com/a/example.com/document/d/ID/edit",
		"HTTPS://Drive.Google.com/file/d/ID/view?usp=sharing", "drive.google.com/file/d/ID?usp=drive_link",
		"https://drive.google.com/open?id=ID&usp=drive_fs", "https://drive.google.com/u/0/uc?export=download&id=ID",
	} {
		if got, err := names.ParseResource(strings.Replace(form, "ID", id, 1)); err != nil || got != "//googleapis.com/drive/files/"+id {
			t.Errorf("%q gives %q, %v", form, got, err)
		}
	}
	for _, name := range []string{"", "Budget", "bo@example.com", "//gmail.googleapis.com/gmail/users/bo%40example.com/settings/cse/keypairs/x"} {
		if got, err := names.ParseResource(name); err != nil || got != name {
			t.Errorf("%q gives %q, %v", name, got, err)
		}
	}
	for _, link := range []string{
		"\u200b ", "https://drive.google.com/drive/folders/ID", "https://docs.google.com/document/d/e/ID/pub", "docs.google.com/document/u/0/",
		"https://docs.google.com.example.net/document/d/ID", "https://example.net/docs.google.com/document/d/ID",
	} {
		if got, err := names.ParseResource(strings.Replace(link, "ID", id, 1)); !mistake.Is(err) {
			t.Errorf("%q gives %q, %v", link, got, err)
		}
	}
}
