package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"kacls/internal/admin/gmail"
	"kacls/internal/app/backup"
)

func gmailCACommand(g *globals) *cobra.Command {
	return group("ca", "Run a certificate authority (CA) for users' certificates",
		withDryRun(gmailCAInitCommand(g)), withDryRun(gmailCARenewCommand(g)), gmailCAExportCommand(g), gmailCARestoreCommand(g))
}

func gmailCAInitCommand(g *globals) *cobra.Command {
	var o gmail.InitOptions
	var texts []string
	cmd := gmailBatch(g, "init --name NAME --crl-url URL --out FOLDER", "Make a root CA, and an intermediate CA that issues certificates", cobra.NoArgs,
		func(cmd *cobra.Command, _ []string, b gmail.Batch) error {
			for _, text := range texts {
				recipient, err := backup.ParseRecipient(text)
				if err != nil {
					return fmt.Errorf("--recipient: %w", err)
				}
				o.Recipients = append(o.Recipients, recipient)
			}
			return b.InitCA(cmd.Context(), o)
		})
	flags := cmd.Flags()
	flags.StringVar(&o.Name, "name", "", "your organisation's `NAME`")
	flags.StringVar(&o.Country, "country", "XX", "its country, as a `CODE` of two letters")
	flags.StringVar(&o.CRLURL, "crl-url", "", "the public http `URL` of the folder of CRLs; it cannot be changed later")
	flags.StringVar(&o.Out, "out", "", "the `FOLDER` for the root's encrypted key and the public files")
	flags.StringArrayVarP(&texts, "recipient", "r", nil, "the public key (age1...) of a `RECIPIENT` who can decrypt the root CA's key; repeat for several (default: backup.recipients)")
	flags.BoolVar(&o.NewRoot, "new-root", false, "replace the existing CA, which then issues no more certificates")
	requireFlags(cmd, "name", "crl-url", "out")
	return cmd
}

func gmailCARenewCommand(g *globals) *cobra.Command {
	var o gmail.RenewOptions
	var identity *string
	cmd := gmailBatch(g, "renew ROOT_KEY --identity FILE --out FOLDER", "Make a new intermediate CA from the root CA", exactly("the ROOT_KEY file, root-key.age"),
		func(cmd *cobra.Command, args []string, b gmail.Batch) error {
			o.RootKey, o.Identity = args[0], *identity
			return b.RenewCA(cmd.Context(), o)
		})
	identity = identityFlag(cmd)
	cmd.Flags().StringVar(&o.Out, "out", "", "the `FOLDER` for the public files")
	cmd.Flags().BoolVar(&o.RevokePrevious, "revoke-previous", false, "after a theft: revoke the root's other intermediates, and so every user's certificate")
	requireFlags(cmd, "out")
	return cmd
}

func gmailCAExportCommand(g *globals) *cobra.Command {
	var out string
	cmd := gmailBatch(g, "export --out FOLDER", "Write the CA's certificates and current CRLs", cobra.NoArgs,
		func(cmd *cobra.Command, _ []string, b gmail.Batch) error { return b.ExportCA(cmd.Context(), out) })
	cmd.Flags().StringVar(&out, "out", "", "the `FOLDER` for the public files")
	requireFlags(cmd, "out")
	return cmd
}

func gmailCARestoreCommand(g *globals) *cobra.Command {
	var acceptMissing bool
	cmd := gmailBatch(g, "restore CRL|FOLDER...", "Rebuild a lost list of certificates from CRLs and users' files", cobra.ArbitraryArgs,
		func(cmd *cobra.Command, args []string, b gmail.Batch) error {
			return b.RestoreCA(cmd.Context(), args, acceptMissing)
		})
	cmd.Flags().BoolVar(&acceptMissing, "accept-missing", false, "go on without a current CRL; revoked certificates are then valid until you revoke them again")
	return cmd
}
