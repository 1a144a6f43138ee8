// Package console is the web pages of the security team. They are rendered on
// the server, run no script and load nothing from elsewhere.
package console

import (
	"embed"
	"io/fs"
	"log/slog"
	"net/http"
	"path"
	"strings"

	"kacls/internal/app/tenant"
	"kacls/internal/base/weburl"
	"kacls/internal/core/protocol"
	"kacls/internal/core/server"
	"kacls/internal/state"
)

//go:embed pages static
var files embed.FS

// maxForm has room for a grant's longest list of resources.
const maxForm = 1 << 20

// Console is the handler of one tenant's console.
type Console struct {
	*tenant.Running
	url       weburl.Base
	proxies   server.Proxies
	logger    *slog.Logger
	signOuts  *state.Document[signOuts]
	discovery discovery
	checkup   background[findings]
	// busiest is by period.
	busiest [2]background[busiest]
	handler http.Handler
}

// New returns the console of a running service.
func New(r *tenant.Running, logger *slog.Logger) (*Console, error) {
	c := &Console{Running: r, url: r.Config.Console.URL, proxies: server.Proxies{Networks: r.Config.Network.TrustedProxies}, logger: logger, signOuts: keepSignOuts(r.Gate)}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /static/{name}", c.static)
	mux.HandleFunc("GET /signin", c.open(c.beginSignIn))
	mux.HandleFunc("GET /callback", c.open(c.finishSignIn))
	mux.HandleFunc("GET /signed-out", c.open(signedOut))
	mux.HandleFunc("POST /signout", c.reader(c.signOut))

	mux.HandleFunc("GET /{$}", c.reader(c.overview))
	mux.HandleFunc("GET /audit", c.reader(c.auditPage))
	mux.HandleFunc("GET /audit.csv", c.reader(c.auditExport))
	mux.HandleFunc("GET /user", c.reader(c.userPage))
	mux.HandleFunc("GET /keys", c.reader(c.keysPage))
	mux.HandleFunc("GET /rules", c.reader(c.rulesPage))
	mux.HandleFunc("GET /blocks", c.reader(c.blocksPage))
	mux.HandleFunc("GET /takeout", c.reader(c.takeoutPage))

	mux.HandleFunc("POST /blocks", c.acting(protocol.BlockAdd, c.addBlock))
	mux.HandleFunc("POST /blocks/lift", c.acting(protocol.BlockRemove, c.liftBlock))
	mux.HandleFunc("POST /takeout", c.acting(protocol.TakeoutRequest, c.askTakeout))
	mux.HandleFunc("POST /takeout/approve", c.acting(protocol.TakeoutApprove, c.approveTakeout))
	mux.HandleFunc("POST /takeout/end", c.acting(protocol.TakeoutEnd, c.endTakeout))
	mux.HandleFunc("/", c.open(notFound))

	// Browsers say where a request comes from. The token in each form is for
	// those that do not.
	crossOrigin := http.NewCrossOriginProtection()
	crossOrigin.SetDenyHandler(c.open(func(*visit) error { return errForged }))
	c.handler = crossOrigin.Handler(mux)
	return c, crossOrigin.AddTrustedOrigin(c.url.Origin())
}

func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
	header.Set("Cache-Control", "no-store")
	header.Set("Cross-Origin-Opener-Policy", "same-origin")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	if c.url.Secure() {
		header.Set("Strict-Transport-Security", "max-age=31536000")
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	switch rest, under := strings.CutPrefix(r.URL.EscapedPath(), c.url.Path()); {
	case under && rest == "":
		http.Redirect(w, r, c.url.Method(""), http.StatusSeeOther)
	// The mux would redirect an unclean path, to a place outside the console's own.
	case under && rest[0] == '/' && rest == path.Clean(rest):
		inner := r.Clone(r.Context())
		inner.URL.Path, inner.URL.RawPath = rest, ""
		c.handler.ServeHTTP(w, inner)
	default:
		c.open(notFound)(w, r)
	}
}

func (c *Console) static(w http.ResponseWriter, r *http.Request) {
	name := "static/" + r.PathValue("name")
	if info, err := fs.Stat(files, name); err != nil || info.IsDir() {
		c.open(notFound)(w, r)
		return
	}
	w.Header().Set("Cache-Control", "max-age=300")
	http.ServeFileFS(w, r, files, name)
}

func notFound(*visit) error {
	return &problem{Status: http.StatusNotFound, Title: "No such page", Text: "Check the address, or start from the overview."}
}
