// Verifies checkpoints and proofs with the code behind Go's checksum database.
//
// Usage: tlog KEY ANSWER [OLD_CHECKPOINT]
//
// ANSWER is a file with an inclusion proof or, if an old checkpoint's file is named, a consistency proof.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"os"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func open(checkpoint []byte, key note.Verifier) tlog.Tree {
	var origin, root string
	var size int64
	text := must(note.Open(checkpoint, note.VerifierList(key))).Text
	must(fmt.Sscanf(text, "%s\n%d\n%s\n", &origin, &size, &root))
	return tlog.Tree{N: size, Hash: must(tlog.ParseHash(root))}
}

func main() {
	var answer struct {
		Checkpoint string
		Index      int64
		Entry      string
		Proof      []tlog.Hash
	}
	key := must(note.NewVerifier(os.Args[1]))
	check(json.Unmarshal(must(os.ReadFile(os.Args[2])), &answer))
	tree := open([]byte(answer.Checkpoint), key)
	if len(os.Args) > 3 {
		old := open(must(os.ReadFile(os.Args[3])), key)
		check(tlog.CheckTree(answer.Proof, tree.N, tree.Hash, old.N, old.Hash))
		fmt.Println(tree.N, "extends", old.N)
	} else {
		check(tlog.CheckRecord(answer.Proof, tree.N, tree.Hash, answer.Index, tlog.RecordHash([]byte(answer.Entry))))
		fmt.Println(tree.N, "includes", answer.Index)
	}
}
