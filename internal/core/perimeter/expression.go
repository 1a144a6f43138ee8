package perimeter

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	_ "time/tzdata" // Rules name time zones, and a small container has none.

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"
	"cel.dev/cel-go/interpreter"
)

// costLimit stops a rule after about this many steps. A pass over a thousand
// groups takes some 10,000.
const costLimit = 100_000

// Expression is a compiled condition in CEL.
type Expression struct {
	source  string
	program cel.Program
	tree    *ast.AST
	reads   Reads
}

// String returns the source, which is empty for nil.
func (e *Expression) String() string {
	if e == nil {
		return ""
	}
	return e.source
}

// Tree returns the checked syntax, which must not be changed.
func (e *Expression) Tree() *ast.AST { return e.tree }

// plainVariables are all but the two tokens.
var plainVariables = []string{"operation", "user", "guest", "app", "identity_provider", "resource_name", "perimeter_id", "labels", "peer", "client_ip", "now"}

var environment = sync.OnceValues(func() (*cel.Env, error) {
	claims := cel.MapType(cel.StringType, cel.DynType)
	return cel.NewEnv(append(helpers(),
		cel.Variable("operation", cel.StringType),
		cel.Variable("user", cel.StringType),
		cel.Variable("guest", cel.BoolType),
		cel.Variable("app", cel.StringType),
		cel.Variable("identity_provider", cel.StringType),
		cel.Variable("resource_name", cel.StringType),
		cel.Variable("perimeter_id", cel.StringType),
		cel.Variable("labels", cel.ListType(cel.StringType)),
		cel.Variable("peer", cel.StringType),
		cel.Variable("client_ip", cel.StringType),
		cel.Variable("now", cel.TimestampType),
		cel.Variable("authn", claims),
		cel.Variable("authz", claims),
		cel.OptionalTypes(),
		ext.Strings(),
		ext.Sets(),
		// JSON has one kind of number, so authn.level >= 2 must compare.
		cel.CrossTypeNumericComparisons(true),
	)...)
})

// Compile parses and type-checks a condition. Validators can only refuse it.
func Compile(source string, validators ...cel.ASTValidator) (*Expression, error) {
	env, err := environment()
	if err != nil {
		return nil, err
	}
	env, err = env.Extend(cel.ASTValidators(validators...))
	if err != nil {
		return nil, err
	}
	checked, issues := env.Compile(source)
	if issues.Err() != nil {
		return nil, describe(issues)
	}
	if result := checked.OutputType(); !result.IsExactType(cel.BoolType) && !result.IsExactType(cel.DynType) {
		return nil, fmt.Errorf(`the result is a %s; write a condition that is true or false, such as user == "ann@example.com"`, result)
	}
	program, err := env.Program(checked, cel.CostLimit(costLimit), cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, err
	}
	tree := checked.NativeRep()
	return &Expression{source: source, program: program, tree: tree, reads: Reads{claimsRead(tree, "authn"), claimsRead(tree, "authz")}}, nil
}

// describe puts CEL's complaints on one line.
func describe(issues *cel.Issues) error {
	var (
		parts      []string
		undeclared bool
	)
	for _, issue := range issues.Errors() {
		message := strings.TrimSuffix(issue.Message, " (in container '')")
		undeclared = undeclared || strings.HasPrefix(message, "undeclared reference")
		parts = append(parts, fmt.Sprintf("%s (at character %d of the rule's line %d)", message, issue.Location.Column()+1, issue.Location.Line()))
	}
	if undeclared {
		parts = append(parts, "put text in quotes; rules see "+strings.Join(plainVariables, ", ")+", authn and authz")
	}
	return errors.New(strings.Join(parts, "; "))
}

func (e *Expression) eval(variables interpreter.Activation) (bool, error) {
	value, _, err := e.program.Eval(variables)
	if err != nil {
		return false, err
	}
	result, ok := value.(types.Bool)
	if !ok {
		return false, errNotBoolean
	}
	return bool(result), nil
}

// activation gives CEL the variables that a rule asks for, and builds no others.
type activation Input

func (*activation) Parent() interpreter.Activation { return nil }

func (a *activation) ResolveName(name string) (any, bool) {
	switch name {
	case "operation":
		return types.String(a.Operation), true
	case "user":
		return types.String(a.User), true
	case "guest":
		return types.Bool(a.Guest), true
	case "app":
		return types.String(a.App), true
	case "identity_provider":
		return types.String(a.IdentityProvider), true
	case "resource_name":
		return types.String(a.ResourceName), true
	case "perimeter_id":
		return types.String(a.PerimeterID), true
	case "labels":
		return types.NewStringList(types.DefaultTypeAdapter, a.Labels), true
	case "peer":
		return types.String(a.Peer), true
	case "client_ip":
		if !a.ClientIP.IsValid() {
			return types.NewErr("the client's address is unknown"), true
		}
		return types.String(a.ClientIP.String()), true
	case "now":
		return types.Timestamp{Time: a.Now.UTC()}, true
	case "authn":
		return withOverage(a.Authn), true
	case "authz":
		return a.Authz, true
	}
	return nil, false
}
