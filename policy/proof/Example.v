(** The theorems are about something: networks and a run that meet their conditions. *)

From Coq Require Import Bool List NArith PeanoNat Lia.
From Steadyd Require Import Promise Convergence Orders Members.
Import ListNotations.

(** * Griffin's BAD GADGET, as nearly as members can write it

    Router 0 has the prefix. Routers 1, 2 and 3 each have a link to it and one to the next of them,
    and would rather go through that one. So each lowers the preference of its direct route. *)

Definition the_order := Lex (Metric Pref) (Metric Hops).
Definition router (n : nat) rules := Build_side (N.of_nat (S n)) (N.of_nat (S n)) NoRole false false rules.

Close Scope N_scope.
Definition receiver_of l := S (l mod 3).
Definition sender_of l := if l <? 3 then 0 else S (S l mod 3).
Definition edge_of l :=
  let rules := if l <? 3 then Seq (Do (LowerPref (N.of_nat (10 * l * l + 10)))) Accept else Accept in
  Build_edge (router (sender_of l) Accept) (router (receiver_of l) rules) (fun _ => None) 0 true false 0 false.

Definition a_route path from :=
  Build_route (fun m => match m with Pref => 100 | Hops => N.of_nat (length path) | _ => trivial m end)%N
    path [] 0 None [] None 0 false 0 from.

Lemma ends l : l < 6 -> sender_of l < 4 /\ receiver_of l < 4.
Proof. do 6 (destruct l as [|l]; [cbv; lia|]). lia. Qed.

Definition gadget := {|
  routers := 4; links := 6; sender := sender_of; receiver := receiver_of; ends_exist := ends;
  own := fun i => match i with 0 => [a_route [] Own] | _ => [] end;
  sends := fun _ => keeps the_order 1;
  extend := fun l => cross the_order (edge_of l) |}.

Lemma is_of_members : of_members the_order gadget.
Proof. intros l _. exists (edge_of l). split; [|reflexivity]. unfold edge_of. now destruct (l <? 3). Qed.

(** * A poor schedule

    All begin with a route that nobody has. A router wakes at every third step. News is up to four
    steps old, in no order, so some tables are never heard and others twice. *)

Definition begins_with (_ : nat) := [a_route [9%N] (Neighbor 9)].
Definition is_awake t i := t mod 3 =? i mod 3.
Definition news_of t l := t - (3 * t + l) mod 5.

Fixpoint history t : nat -> nat -> list route :=
  match t with
  | 0 => fun _ => begins_with
  | S t => fun s i =>
      if s <=? t then history t s i
      else if is_awake t i then choose (prefers the_order) gadget i (fun l => sent gadget l (history t (news_of t l) (sender_of l)))
      else history t t i
  end.
Definition table t := history t t.
Definition heard t l := sent gadget l (table (news_of t l) (sender_of l)).

Lemma history_stays s t i : s <= t -> history t s i = table s i.
Proof. induction 1 as [|t early IH]; [reflexivity|]. cbn [history]. now rewrite (proj2 (Nat.leb_le s t)). Qed.

Lemma next_table t i :
  table (S t) i = if is_awake t i then choose (prefers the_order) gadget i (heard t) else table t i.
Proof.
  unfold table at 1. cbn [history]. rewrite (proj2 (Nat.leb_gt (S t) t)) by lia.
  destruct (is_awake t i); [|reflexivity]. apply choose_same. intros l _.
  rewrite history_stays; [reflexivity|apply Nat.le_sub_l].
Qed.

Lemma is_fair : fair_run (prefers the_order) gadget table heard.
Proof.
  split.
  - intros t i _. rewrite next_table. destruct (is_awake t i); auto.
  - intros start i _. exists (i + start * 3). split; [lia|].
    rewrite next_table. unfold is_awake. now rewrite Nat.mod_add, Nat.eqb_refl.
  - intros start l _. exists (start + 5). intros t late. exists (news_of t l). split; [|reflexivity].
    unfold news_of. pose proof (Nat.mod_upper_bound (3 * t + l) 5). lia.
Qed.

Definition best_paths (tables : nat -> list route) := map (fun i => map path (firstn 1 (tables i))) [1; 2; 3].

Example the_false_route_spreads : best_paths (table 3) = [[[3; 9]]; [[4; 2; 9]]; [[2; 9]]]%N.
Proof. vm_compute. reflexivity. Qed.

(** The ring is broken at router 1, whose direct route is the best of all. *)
Example the_run_settles : eventually (fun t => best_paths (table t) = [[[1]]; [[4; 2; 1]]; [[2; 1]]]%N).
Proof.
  destruct (members_converge the_order the_order gadget eq_refl is_of_members) as (final & _ & unique & reached).
  assert (is_stable : stable (prefers the_order) gadget (in_step (prefers the_order) gadget 5)).
  { intros i bound. simpl in bound. do 4 (destruct i as [|i]; [vm_compute; reflexivity|]). lia. }
  apply (eventually_weaken _ _ (reached _ _ is_fair)). intros t settled.
  unfold best_paths. cbn [map]. rewrite !settled, <- !(unique _ is_stable) by (simpl; lia). vm_compute. reflexivity.
Qed.

Example its_next_hops_form_no_loop : loop_free (prefers the_order) gadget (ties_with_the_best the_order).
Proof. apply (members_form_no_loop the_order); [reflexivity|exact is_of_members|now left]. Qed.

(** * The same links under other algebras *)

Definition gadget_with {A} (first : A) (extend : nat -> A -> option A) := {|
  routers := 4; links := 6; sender := sender_of; receiver := receiver_of; ends_exist := ends;
  own := fun i => match i with 0 => [first] | _ => [] end;
  sends := fun _ better _ => match better with [] => true | _ => false end;
  extend := extend |}.

(** RIP's count of hops, where 16 is invalid. *)
Example counting_converges : converges Nat.leb (gadget_with 0 (fun _ n => if n <? 15 then Some (S n) else None)).
Proof.
  apply convergence; [split; intros; rewrite ?Nat.leb_le in *; lia|left].
  split; [|exists (seq 0 16)]; intros l n n' _; cbn [extend gadget_with];
    (destruct (Nat.ltb_spec n 15); [intros [= <-]|easy]); [apply Nat.leb_gt|apply in_seq]; lia.
Qed.

(** Shortest paths, of any length. *)
Definition path_key (p : list nat) := map N.of_nat (length p :: p).
Example paths_converge :
  converges (fun a b => match lex (path_key a) (path_key b) with Gt => false | _ => true end)
    (gadget_with [0] (fun l p => if in_dec Nat.eq_dec (receiver_of l) p then None else Some (receiver_of l :: p))).
Proof.
  apply convergence; [apply keys_are_ordered|right]. split; [|split; [|exists (fun p => p)]].
  - intros a b. rewrite (lex_flip (path_key a)). destruct (lex _ _) eqn:same; try easy. intros _ _.
    apply lex_eq, (f_equal (map N.to_nat)) in same. unfold path_key in same.
    rewrite !map_map, !(map_ext _ (fun n => n) Nat2N.id), !map_id in same. congruence.
  - intros l p p' _. cbn [extend gadget_with]. destruct (in_dec _ _ _); [easy|]. intros [= <-].
    cbn [path_key map length lex]. now replace (_ ?= _)%N with Lt by (symmetry; apply N.compare_lt_iff; lia).
  - intros l p p' _. cbn [extend gadget_with]. destruct (in_dec _ _ _); [easy|]. now intros [= <-].
Qed.
