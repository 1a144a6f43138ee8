package forward

import (
	"context"
	"time"

	"kacls/internal/base/secret"
	"kacls/internal/state/access"
)

// Stored returns the webhook as the access settings keep it. It has no URL if its file cannot be read.
func (w Webhook) Stored() access.Webhook {
	stored := access.Webhook{URL: w.URL.Reveal()}
	if w.URLFile != nil {
		url, _ := w.URLFile.Read() // Posting reports that.
		stored.File = w.URLFile.String()
		stored.URL = url.Reveal()
	}
	if w.SecretFile != nil {
		key, _ := w.SecretFile.Read()
		stored.Secret = key.Reveal()
	}
	return stored
}

// PostFarewell tells a webhook that the configuration no longer has it.
func PostFarewell(ctx context.Context, service string, f access.Farewell) error {
	var d digest
	d.add(&f.Record)
	to := Webhook{URL: secret.New(f.To.URL), secret: secret.New(f.To.Secret)}
	return to.Post(ctx, d.text(service), time.Now())
}
