package gcpkms

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"cloud.google.com/go/auth"
	"cloud.google.com/go/auth/credentials"
	"github.com/go-json-experiment/json"
	"github.com/googleapis/enterprise-certificate-proxy/client/util"

	"kacls/internal/backend/certificate"
	"kacls/internal/backend/custodian/rest"
	"kacls/internal/base/httpclient"
	"kacls/internal/base/textfile"
)

const publicUniverse = "googleapis.com"

// client calls Cloud KMS, and reads the environment as Google's own clients do.
type client struct {
	endpoint, universe string
	transport          *http.Transport
	credentials        *auth.Credentials
}

func newClient(endpoint string) (*client, error) {
	universe := cmp.Or(os.Getenv("GOOGLE_CLOUD_UNIVERSE_DOMAIN"), publicUniverse)
	settings, err := workloadCertificate(universe)
	if err != nil {
		return nil, err
	}
	c := &client{
		endpoint: cmp.Or(strings.TrimRight(endpoint, "/"), defaultEndpoint(universe, settings != nil)),
		universe: universe, transport: rest.NewTransport(settings),
	}
	options := &credentials.DetectOptions{
		Scopes: []string{"https://www.googleapis.com/auth/cloudkms"},
		// Otherwise GOOGLE_SDK_GO_LOGGING_LEVEL prints tokens.
		Logger: slog.New(slog.DiscardHandler),
	}
	if settings != nil {
		// A token may be bound to the certificate that fetched it.
		options.TokenURL = credentials.GoogleMTLSTokenURL
		options.Client = httpclient.New(httpclient.Options{
			Transport: c.transport,
			Timeout:   30 * time.Second,
			Redirects: httpclient.FollowAny,
		})
	}
	c.credentials, err = credentials.DetectDefault(options)
	return c, err
}

func defaultEndpoint(universe string, hasCertificate bool) string {
	mode := strings.ToLower(cmp.Or(os.Getenv("GOOGLE_API_USE_MTLS_ENDPOINT"), os.Getenv("GOOGLE_API_USE_MTLS"), "auto"))
	if mode == "always" || mode == "auto" && hasCertificate && strings.EqualFold(os.Getenv("GOOGLE_API_USE_CLIENT_CERTIFICATE"), "true") {
		return "https://cloudkms.mtls." + universe
	}
	return "https://cloudkms." + universe
}

// workloadCertificate presents what gcloud's certificate_config.json names. It
// returns nil if there is none to present.
func workloadCertificate(universe string) (*tls.Config, error) {
	wanted := universe == publicUniverse
	if text, set := os.LookupEnv("GOOGLE_API_USE_CLIENT_CERTIFICATE"); set {
		wanted, _ = strconv.ParseBool(text)
	}
	path := cmp.Or(util.GetConfigFilePathFromEnv(), util.GetDefaultConfigFilePath())
	text, err := textfile.Read(path)
	if err != nil || !wanted {
		return nil, nil //nolint:nilerr // Few machines have the file, or may read its folder.
	}
	var file struct {
		Configs struct {
			Workload *struct {
				Cert string `json:"cert_path"`
				Key  string `json:"key_path"`
			} `json:"workload"`
		} `json:"cert_configs"`
	}
	if json.Unmarshal(text, &file) != nil {
		return nil, fmt.Errorf("%s is not a certificate configuration as gcloud writes it", path)
	}
	workload := file.Configs.Workload
	if workload == nil {
		return nil, nil
	}
	return &tls.Config{GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return certificate.Load(workload.Cert, workload.Key)
	}}, nil
}

// header signs in if it has to.
func (c *client) header(ctx context.Context) (http.Header, error) {
	token, err := c.credentials.Token(ctx)
	if err != nil {
		return nil, withoutReply(err)
	}
	// The metadata service's token is of the universe that the machine is in.
	if token.MetadataString("auth.google.tokenSource") != "compute-metadata" {
		universe, err := c.credentials.UniverseDomain(ctx)
		if err != nil {
			return nil, err
		}
		if universe != c.universe {
			return nil, fmt.Errorf("the credentials are for the universe %s, not %s; set GOOGLE_CLOUD_UNIVERSE_DOMAIN", universe, c.universe)
		}
	}
	header := http.Header{"Authorization": {cmp.Or(token.Type, "Bearer") + " " + token.Value}}
	project, err := c.credentials.QuotaProjectID(ctx)
	if project != "" {
		header.Set("X-Goog-User-Project", project)
	}
	return header, err
}

// refusal is the API's error reply.
type refusal struct {
	status  int
	message string
}

func (r *refusal) Error() string { return fmt.Sprintf("Google answered %d %q", r.status, r.message) }

// post makes one attempt. With an error, it still returns what reply there was.
func (c *client) post(ctx context.Context, path string, in any) (rest.Reply, error) {
	header, err := c.header(ctx)
	if err != nil {
		return rest.Reply{}, fmt.Errorf("signing in: %w", err)
	}
	reply, err := rest.Send(ctx, c.transport, http.MethodPost, c.endpoint+"/v1/"+path, header, in)
	if err != nil || reply.Status == http.StatusOK {
		return reply, err
	}
	return reply, &refusal{reply.Status, reasonIn(reply.Body, reply.Status)}
}

// reasonIn returns the message of Google's API, or of OAuth. Any other body may be
// a proxy's page that quotes the request.
func reasonIn(body []byte, status int) string {
	var api struct {
		Error struct {
			Message string `json:"message"`
		} `json:"error"`
	}
	var oauth struct {
		Code        string `json:"error"`
		Description string `json:"error_description"`
	}
	_, _ = json.Unmarshal(body, &api), json.Unmarshal(body, &oauth) // At most one fits.
	return cmp.Or(api.Error.Message, strings.TrimSpace(oauth.Code+" "+oauth.Description), http.StatusText(status))
}

// quotedReply is how Google's library reports a refused sign-in, mostly as bare text.
var quotedReply = regexp.MustCompile(`(?s)^(.*?(?:cannot fetch token:|status code) (\d{3}))(?:\nResponse)?: (.*)`)

// withoutReply keeps only the reason from a reply, which may repeat the credential.
func withoutReply(err error) error {
	if strings.Contains(err.Error(), `credentials: unable to parse "`) {
		return errors.New("the output of the program in credential_source is not the JSON that Google specifies")
	}
	match := quotedReply.FindStringSubmatch(err.Error())
	if match == nil {
		return err
	}
	status, _ := strconv.Atoi(match[2])
	return fmt.Errorf("%s %q", match[1], reasonIn([]byte(match[3]), status))
}
