// Package awskms keeps a key in AWS Key Management Service.
package awskms

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/aws/aws-sdk-go-v2/service/kms/types"

	"kacls/internal/backend/custodian/bounded"
	"kacls/internal/backend/custodian/keyuri"
	"kacls/internal/base/secret"
	"kacls/internal/core/custody"
)

var keyARN = regexp.MustCompile(`^arn:aws[a-z-]*:kms:([a-z0-9-]+):[0-9]{12}:key/[0-9a-z-]+$`)

// Config names a key and how to reach it.
type Config struct {
	arn, region, endpoint, profile string
}

// Parse reads what follows "awskms:".
func Parse(text, _ string) (Config, error) {
	arn, queryText, _ := strings.Cut(text, "?")
	match := keyARN.FindStringSubmatch(arn)
	if match == nil {
		return Config{}, errors.New("write the key's ARN, like awskms:arn:aws:kms:eu-west-1:111122223333:key/KEY-ID; an alias will not do, since it can be moved to another key")
	}
	query, err := keyuri.Attributes(queryText, "&", "endpoint", "profile")
	if err != nil {
		return Config{}, err
	}
	return Config{arn, match[1], query["endpoint"], query["profile"]}, keyuri.CheckEndpoint("endpoint", query["endpoint"])
}

// Open finds credentials as AWS's own tools do.
func (c Config) Open(ctx context.Context) (custody.Key, error) {
	settings, err := config.LoadDefaultConfig(ctx, config.WithRegion(c.region), config.WithSharedConfigProfile(c.profile),
		// All callers wait on one fetch of credentials, which has no deadline else.
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTimeout(10*time.Second)))
	if err != nil {
		return nil, fmt.Errorf("reading the AWS configuration: %w", err)
	}
	client := kms.NewFromConfig(settings, func(o *kms.Options) {
		if c.endpoint != "" {
			o.BaseEndpoint = &c.endpoint
		}
		// The default waits of up to 20 s would outlast any request.
		o.Retryer = retry.NewStandard(func(o *retry.StandardOptions) {
			o.Backoff = retry.NewExponentialJitterBackoff(100 * time.Millisecond)
		})
	})
	if err := keyuri.CheckEndpoint("the endpoint in the AWS configuration", aws.ToString(client.Options().BaseEndpoint)); err != nil {
		return nil, err
	}
	return key{client, c.arn, make(bounded.Slots, bounded.RemoteCalls)}, nil
}

type key struct {
	client *kms.Client
	arn    string
	slots  bounded.Slots
}

// encryptionContext has to be text. CloudTrail records it.
func encryptionContext(label []byte) map[string]string {
	return map[string]string{"kacls": "label:" + hex.EncodeToString(label)}
}

func (k key) Seal(ctx context.Context, plaintext secret.Bytes, label []byte) ([]byte, error) {
	in := &kms.EncryptInput{KeyId: &k.arn, Plaintext: plaintext.Reveal(), EncryptionContext: encryptionContext(label)}
	out, err := bounded.Do(ctx, k.slots, func(ctx context.Context) (*kms.EncryptOutput, error) { return k.client.Encrypt(ctx, in) })
	if err != nil {
		return nil, fmt.Errorf("AWS KMS: %w", err)
	}
	if len(out.CiphertextBlob) == 0 {
		return nil, errEmpty
	}
	return out.CiphertextBlob, nil
}

var errEmpty = errors.New("AWS KMS: the answer is empty; check the endpoint")

func (k key) Open(ctx context.Context, sealed, label []byte) (secret.Bytes, error) {
	if len(sealed) == 0 {
		return secret.Bytes{}, custody.ErrRejected
	}
	// Without KeyId, KMS would use whichever key the ciphertext names, even a
	// forger's in another account.
	in := &kms.DecryptInput{KeyId: &k.arn, CiphertextBlob: slices.Clone(sealed), EncryptionContext: encryptionContext(label)}
	out, err := bounded.Do(ctx, k.slots, func(ctx context.Context) (*kms.DecryptOutput, error) { return k.client.Decrypt(ctx, in) })
	switch {
	case errors.As(err, new(*types.InvalidCiphertextException)), errors.As(err, new(*types.IncorrectKeyException)):
		return secret.Bytes{}, custody.ErrRejected
	case err != nil:
		return secret.Bytes{}, fmt.Errorf("AWS KMS: %w", err)
	case len(out.Plaintext) == 0:
		return secret.Bytes{}, errEmpty
	}
	return secret.New(out.Plaintext), nil
}

// Close leaves idle connections to time out: the SDK has no way to close them.
func (key) Close() error { return nil }
