package console

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/url"
	"slices"

	"kacls/internal/base/address"
	"kacls/internal/base/mistake"
	"kacls/internal/core/audit"
	"kacls/internal/core/blocks"
	"kacls/internal/core/protocol"
	"kacls/internal/state"
	"kacls/internal/state/store"
)

// role is what a person may do in the console.
type role string

const (
	nobody    role = ""
	auditor   role = "auditor"
	responder role = "responder"
	admin     role = "admin"
)

// visit is one request, and who made it.
type visit struct {
	*Console
	w http.ResponseWriter
	r *http.Request

	session session
	role    role
	// rejected is why the form that was sent did nothing.
	rejected error
}

// problem is an error that a page explains.
type problem struct {
	Status      int
	Title, Text string
}

func (p *problem) Error() string { return p.Text }

var errForged = &problem{http.StatusForbidden, "That did not come from this console", "Nothing was changed. Open the page again and repeat the step there."}

type handler func(*visit) error

// open serves anyone.
func (c *Console) open(serve handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := &visit{Console: c, w: w, r: r}
		err := serve(v)
		if err == nil {
			return
		}
		p, known := errors.AsType[*problem](err)
		if !known {
			c.logger.Error("a console page failed", "path", r.URL.Path, "error", err)
			p = &problem{http.StatusServiceUnavailable, "The page cannot be shown now", "The data folder or the database may be unavailable. The service's log has the cause, and `kacls doctor` suggests a fix."}
			if r.Method == http.MethodPost {
				p.Title = "The change may not have been made"
			}
			if v.role != nobody && errors.Is(err, store.ErrDamaged) {
				p.Text = sentence(err)
			}
		}
		if render(v, p.Status, "problem", p.Title, p) != nil {
			http.Error(w, p.Title, p.Status)
		}
	}
}

// reader serves anyone who has a role.
func (c *Console) reader(serve handler) http.HandlerFunc {
	return c.open(func(v *visit) error {
		reading := v.r.Method != http.MethodPost
		var ok bool
		if v.session, ok = readCookie[session](v, sessionCookie); ok {
			count, err := v.countSignOuts()
			if err != nil {
				return err
			}
			ok = count <= v.session.SignOuts
		}
		if !ok && reading {
			return c.redirectToProvider(v, (&url.URL{Path: v.r.URL.Path, RawQuery: v.r.URL.Query().Encode()}).RequestURI())
		} else if !ok {
			return &problem{http.StatusUnauthorized, "Your session has ended", "Nothing was changed. Sign in again and repeat the step."}
		}
		// Not from the cookie: a reload or a block ends a role at once.
		// A role rests on the blocks and on the settings, as a request's checks do.
		if err := cmp.Or(c.Blocks.Trusted(v.r.Context()), c.Reloader.Unrecorded()); err != nil {
			return err
		}
		v.role = c.roleOf(v.session)
		if v.role == nobody {
			clearCookie(v, sessionCookie)
			return notListed(v.session.Email)
		}
		if !reading {
			if err := v.readForm(); err != nil {
				return err
			}
		}
		return serve(v)
	})
}

func (v *visit) readForm() error {
	if v.r.ParseForm() != nil {
		return &problem{http.StatusBadRequest, "The form cannot be read", "Nothing was changed. The form is over 1 MiB, or was damaged on its way."}
	}
	if subtle.ConstantTimeCompare([]byte(v.r.PostForm.Get("csrf")), []byte(v.session.CSRF)) != 1 {
		return errForged
	}
	return nil
}

// may reports whether the role allows a change. A responder can only take access away.
func (r role) may(op protocol.Operation) bool {
	return r == admin || r == responder && op == protocol.BlockAdd
}

// acting serves those who may do op, and records anyone else's attempt.
func (c *Console) acting(op protocol.Operation, serve handler) http.HandlerFunc {
	return c.reader(func(v *visit) error {
		if v.role.may(op) {
			return serve(v)
		}
		if err := v.record(audit.Record{Operation: op, Outcome: audit.Refused, Refusal: protocol.NotAdmin}); err != nil {
			return err
		}
		title := "Auditors can only read"
		if v.role == responder {
			title = "Responders can only read and block"
		}
		return &problem{http.StatusForbidden, title, "Nothing was changed. Ask an admin to do this."}
	})
}

func (c *Console) roleOf(s session) role {
	cfg := c.Current()
	blocked := func(email address.Email) bool { return c.Blocks.Has(blocks.Target{User: email}) }
	switch {
	// A reload can take the console out of the configuration, but not close its listener.
	case cfg.Console.ClientID == "", s.Provider != cfg.Admins.Provider, slices.ContainsFunc(s.addresses(), blocked):
		return nobody
	case cfg.Admins.Lists(s.Email):
		return admin
	case slices.Contains(cfg.Console.Responders, s.Email):
		return responder
	case slices.Contains(cfg.Console.Auditors, s.Email):
		return auditor
	}
	return nobody
}

func notListed(email address.Email) error {
	return &problem{http.StatusForbidden, "You cannot use this console", string(email) + " is not one of its admins, responders or auditors, or is blocked. To use another account, first sign out at your identity provider."}
}

func (v *visit) actor() state.Author {
	return state.Author{Email: v.session.Email, Aliases: v.session.Aliases, ClientIP: v.proxies.ClientIP(v.r)}
}

func (v *visit) record(r audit.Record) error {
	actor := v.actor()
	r.User, r.Actor, r.ClientIP, r.IdentityProvider = actor.Email, actor.Email, actor.ClientIP, v.session.Provider
	return v.Record(r)
}

// redirect sends the browser to a path of the console's own.
func (v *visit) redirect(path string) error {
	http.Redirect(v.w, v.r, v.url.String()+path, http.StatusSeeOther)
	return nil
}

// conclude answers a form: after success with a redirect, so that a reload
// repeats nothing, and after a mistake with its page again, the cause and what
// was typed.
func (v *visit) conclude(err error, path string, done notice, page handler) error {
	if err == nil {
		return v.redirect(path + "?done=" + string(done))
	}
	// A mistake whose record cannot be written is an outage too.
	if !mistake.Is(err) || errors.Is(err, state.ErrAuditUnwritable) {
		return err
	}
	v.rejected = err
	return page(v)
}
