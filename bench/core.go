package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"
)

// regulars are the users of a part that is not about their number.
func (l *lab) regulars() []person { return l.cast(l.users / 10) }

// ready returns a running service, and unwraps of the people's keys there.
func (l *lab) ready(name, extra string, people []person) (*server, []call, error) {
	service, err := l.service(name, extra)
	if err != nil {
		return nil, nil, err
	}
	calls, err := l.unwraps(service, people)
	return service, calls, err
}

func (l *lab) core() error {
	service, calls, err := l.ready("seen", "", l.regulars())
	if err != nil {
		return err
	}
	cold, fresh, err := l.ready("new", "", l.cast(l.users))
	if err != nil {
		return err
	}
	var baselines []*entry
	for _, role := range []string{"ceiling", "ceiling" + tuned, "floor", "floor" + tuned} {
		target, err := l.baseline(role)
		if err != nil {
			return err
		}
		baselines = append(baselines, l.steady(role, target, expecting(fixedReply, calls)))
	}
	top, tunedTop, bottom, tunedBottom := baselines[0], baselines[1], baselines[2], baselines[3]
	heading(fmt.Sprintf("Wrap and unwrap, bodies of %d bytes", len(calls[0].body)))
	var (
		unwrap = l.steady("unwrap, tokens seen before", service, calls)
		wrap   = l.steady("wrap, tokens seen before", service, wraps(l.regulars()))
		// Each pair is sent once, after a reload has emptied the cache.
		unseen = &entry{name: "unwrap, both tokens new", drive: drive{target: cold, calls: fresh}, before: func() error {
			defer time.Sleep(300 * time.Millisecond)
			return cold.cmd.Process.Signal(syscall.SIGHUP)
		}}
	)
	if err := l.compare(tunedTop, top, unwrap, wrap, tunedBottom, bottom, unseen); err != nil {
		return err
	}
	half := l.steady("unwrap, arriving at half the top rate", service, calls)
	half.rate = unwrap.median().rate() / 2
	if err := l.compare(half); err != nil {
		return err
	}
	ratio("unwrap / ceiling", unwrap, top, 45)
	ratio("wrap / ceiling", wrap, top, 45)
	ratio("new tokens / floor", unseen, bottom, 60)
	ratio("unwrap / ceiling"+tuned, unwrap, tunedTop, 0)
	ratio("new tokens / floor"+tuned, unseen, tunedBottom, 0)
	var worst time.Duration
	for _, r := range half.rounds {
		worst = max(worst, percentile(r.allowed, .99))
	}
	verdict(worst < 20*time.Millisecond, "p99 at half the top rate, worst round: %.1f ms, target 20", milliseconds(worst))
	memoryVerdict("peak", max(service.peakMemory(), cold.peakMemory()))
	return l.crossCheck(top.target, service, calls[0])
}

var wrkRate = regexp.MustCompile(`Requests/sec: +([0-9.]+)`)

// crossCheck shows whether our own load generator is what limits the rates.
func (l *lab) crossCheck(ceiling, service *server, c call) error {
	wrk, err := exec.LookPath("wrk")
	if err != nil {
		return skipped("The cross-check with wrk", err)
	}
	script := filepath.Join(l.root, "unwrap.lua")
	if err := os.WriteFile(script, fmt.Appendf(nil, "wrk.method = 'POST'\nwrk.headers['Content-Type'] = 'application/json'\nwrk.body = [[%s]]\n", c.body), 0o600); err != nil {
		return err
	}
	var rates [2]float64
	for range l.rounds {
		for i, target := range []*server{ceiling, service} {
			seconds := strconv.Itoa(max(1, int(l.step.Seconds())))
			out, err := exec.CommandContext(l.ctx, wrk, "-t1", "-c", strconv.Itoa(connections), "-d", seconds, "-s", script, "http://"+target.address+"/v1/unwrap").CombinedOutput() //nolint:gosec // Our own arguments.
			match := wrkRate.FindSubmatch(out)
			if err != nil || match == nil || regexp.MustCompile("Non-2xx|Socket errors").Match(out) {
				return errors.Join(err, fmt.Errorf("wrk said:\n%s", out))
			}
			rate, _ := strconv.ParseFloat(string(match[1]), 64)
			rates[i] += rate / float64(l.rounds)
		}
	}
	fmt.Printf("  => with wrk: ceiling %.0f, unwrap %.0f per s: %.0f%%\n", rates[0], rates[1], 100*rates[1]/rates[0])
	return nil
}

func (l *lab) soak() error {
	service, calls, err := l.ready("soak", "", l.cast(l.users))
	if err != nil {
		return err
	}
	fmt.Printf("\nSoak: wrap and unwrap at the top rate for %v\n", l.options.soak)
	calls = append(calls, wraps(l.cast(l.users))...)
	for tenth := range 10 {
		r, err := drive{target: service, calls: calls, length: l.options.soak / 10}.run(l.ctx)
		if err != nil {
			return err
		}
		fmt.Printf("  after %-8v %7.0f per s %5.0f MB\n", l.options.soak/10*time.Duration(tenth+1), r.rate(), service.memory())
	}
	memoryVerdict("peak", service.peakMemory())
	return nil
}
