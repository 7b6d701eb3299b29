(** The questions that config/tests/tie asks of the model. Each answer is a list of numbers. *)

From Coq Require Import Bool List NArith.
From Steadyd Require Import Promise.
Import ListNotations.

Definition all_metrics := [Pref; Hops; Distance; Delay; Bandwidth; Reliability; Relation; Local].
Definition number m :=
  match m with
  | Pref => 0 | Hops => 1 | Distance => 2 | Delay => 3 | Bandwidth => 4 | Reliability => 5 | Relation => 6 | Local => 7
  end.

(** Short ways to write a case. *)
Definition by_metric {A} (absent : A) values m := nth (N.to_nat (number m)) values absent.
Definition R weights := Build_route (by_metric 0 weights).
Definition E near far weights reach names takes allowed := Build_edge near far (by_metric None weights) reach names takes (N.to_nat allowed).
Definition med_or_0 r := match med r with Some n => n | None => 0 end.
Definition checked written := match check written with Some o => o | None => written end.

Definition optional n := match n with Some n => [1; n] | None => [0] end.
Definition counted (l : list N) := N.of_nat (length l) :: l.
Definition verdict c := match c with Some Lt => 0 | Some Eq => 1 | Some Gt => 2 | None => 3 end.

Definition of_order written :=
  match check written with
  | Some o =>
      let copies k m := match effect_of o k m with Copies => true | _ => false end in
      counted (map number (metrics o)) ++
      map N.b2n ([allows_set_local o; is_strict o Interior] ++ map (copies Exterior) all_metrics ++ map (copies Interior) all_metrics)
  | None => []
  end.

Definition of_sending o := [N.b2n (allows_sending_all o)].
Definition of_loading o e := [N.b2n (loads o e)].

Definition of_route r :=
  match r with
  | Some r =>
      map (weight r) all_metrics ++ counted (path r) ++ counted (via r) ++ [origin r] ++ optional (med r) ++
      map (fun c => N.b2n (has c r)) [1; 2; 3; graceful_shutdown; llgr_stale; no_export; no_advertise; no_export_subconfed] ++
      optional (only_to_customer r) ++ [prepends r; N.b2n (stale r); reach r] ++
      match from r with Own => [0] | Fallback => [1] | Neighbor id => [2; id] end
  | None => []
  end.

Definition of_pair o a b := [verdict (Some (compare o a b)); N.b2n (ties o a b); verdict (partial_compare o a b)].

(** For each route of a sorted table, whether it is kept, and whether packets take it. Each comes with
    whether it discards: the model has no such mark, which only takes next hops away. *)
Definition of_table o most table :=
  flat_map (fun place =>
    match table, nth_error table place with
    | (best, best_discards) :: _, Some (r, discards) =>
        [N.b2n (keeps o (N.to_nat most) (map fst (firstn place table)) r);
         N.b2n (negb (is_own best || best_discards || is_own r || discards) && ties o best r)]
    | _, _ => []
    end) (seq 0 (length table)).

Definition differ (case : N) model code :=
  match lex model code with Eq => [] | _ => [(case, model, code)] end.
