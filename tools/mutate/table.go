package main

import (
	"cmp"
	_ "embed"
	"fmt"
	"go/parser"
	"go/token"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

//go:embed checks.txt
var table string

// mutant is one row of checks.txt.
type mutant struct {
	line                                     int
	file, function, before, text, with, test string
}

func (m mutant) String() string {
	return fmt.Sprintf("checks.txt:%d %s %s: %s => %s", m.line, m.file, m.function, m.text, m.with)
}

// target returns the folder of the test that should notice m, and its name.
func (m mutant) target() (folder, name string) {
	if name, own := strings.CutPrefix(m.test, "./"); own {
		return filepath.Dir(m.file), "Test" + name
	}
	if folder, name := path.Split(m.test); folder != "" {
		return path.Clean(folder), "Test" + name
	}
	return "e2e", "Test" + m.test
}

// switched is an expression that is m's text unless m is the chosen mutant.
func (m mutant) switched() string {
	chosen := fmt.Sprintf(`(chosenMutant == "%d")`, m.line)
	switch m.with {
	case "true":
		return fmt.Sprintf("(%s || (%s))", chosen, m.text)
	case "false":
		return fmt.Sprintf("(!%s && (%s))", chosen, m.text)
	case "nil":
		return fmt.Sprintf("func() error { if %s { return nil }; return %s }()", chosen, m.text)
	}
	return fmt.Sprintf("pickMutant(%s, %s, %s)", chosen, m.with, m.text)
}

const support = `package %s
import "os"
var chosenMutant = os.Getenv("MUTANT")
func pickMutant[T any](chosen bool, mutated, original T) T { if chosen { return mutated }; return original }
`

func readTable() (all []mutant, err error) {
	var file string
	for i, line := range strings.Split(table, "\n") {
		switch cells := strings.Split(strings.TrimSpace(line), " ; "); {
		case cells[0] == "" || line[0] == '#':
		case len(cells) == 1 && strings.HasSuffix(cells[0], ".go"):
			file = cells[0]
		case len(cells) == 4:
			before, text, marked := strings.Cut(cells[1], "»")
			if !marked {
				before, text = "", before
			}
			all = append(all, mutant{i + 1, file, cells[0], before, text, cells[2], cells[3]})
		default:
			return nil, fmt.Errorf("checks.txt:%d is neither a file nor four cells", i+1)
		}
	}
	return all, nil
}

// find returns where m's text first stands in its function.
func (m mutant) find(source string) (int, error) {
	function := regexp.MustCompile(`(?ms)^func (\([^)]*\) )?` + m.function + `[(\[]([^\n]*\}$|.*?^\}$)`)
	for _, span := range function.FindAllStringIndex(source, -1) {
		if at := strings.Index(source[span[0]:span[1]], m.before+m.text); at >= 0 {
			return span[0] + at + len(m.before), nil
		}
	}
	return 0, fmt.Errorf("%v: the function has no such text", m)
}

// mutatedFiles returns, by path, the files that hold every mutant at once.
func mutatedFiles(root string, all []mutant) (map[string]string, error) {
	type edit struct {
		mutant
		at int
	}
	files, edits := map[string]string{}, []edit{}
	for _, m := range all {
		source, err := os.ReadFile(filepath.Join(root, m.file))
		if err != nil {
			return nil, err
		}
		at, err := m.find(string(source))
		if err != nil {
			return nil, err
		}
		files[m.file], edits = string(source), append(edits, edit{m, at})
	}
	// From the end, so that no edit moves a later one.
	slices.SortFunc(edits, func(a, b edit) int { return cmp.Compare(b.at, a.at) })
	for _, e := range edits {
		rest, intact := strings.CutPrefix(files[e.file][e.at:], e.text)
		if !intact {
			return nil, fmt.Errorf("%v overlaps another row", e.mutant)
		}
		files[e.file] = files[e.file][:e.at] + e.switched() + rest
		parsed, err := parser.ParseFile(token.NewFileSet(), e.file, files[e.file], parser.SkipObjectResolution)
		if err != nil {
			return nil, fmt.Errorf("%v: %w", e.mutant, err)
		}
		files[filepath.Join(filepath.Dir(e.file), "mutant.go")] = fmt.Sprintf(support, parsed.Name)
	}
	return files, nil
}
